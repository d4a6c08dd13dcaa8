"""The profile limits of any function, under any likelihood."""
