"""The posterior without one row or one level: how well it predicts them, and how it differs."""
