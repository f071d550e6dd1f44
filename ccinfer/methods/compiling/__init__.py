"""What all compilers share: once there is a compiled model, any question is read off it."""
