"""The posterior under another prior, from the draws that are at hand."""
