"""What passes between the layers."""
