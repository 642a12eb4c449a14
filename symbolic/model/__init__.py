"""What the user writes: quantities, equations, components, reactions and units."""
