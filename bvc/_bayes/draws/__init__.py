"""What every sampler hands back."""
