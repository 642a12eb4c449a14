"""ODE, DAE and SDE runs, consistent starts and steady states."""
