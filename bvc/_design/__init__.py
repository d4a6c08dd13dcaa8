"""From a formula and a table to the frozen record that every method reads."""
