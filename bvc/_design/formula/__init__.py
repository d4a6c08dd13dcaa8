"""lme4's formula language, from text to its parts."""
