"""Which quantities the sensors determine, and which errors die out by themselves."""
