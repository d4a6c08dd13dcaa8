"""The likelihood of a design: its value, its derivatives, and the effects given the parameters."""
