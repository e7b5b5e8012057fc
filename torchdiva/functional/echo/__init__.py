"""Echo cancellation: what a device plays is predicted in its microphones, and subtracted."""
