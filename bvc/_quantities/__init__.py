"""What results are made of, whichever method gives them: scales, margins, lines and users' functions."""
