"""What the engines share: their interface, system matrices, state draws and simulation."""
