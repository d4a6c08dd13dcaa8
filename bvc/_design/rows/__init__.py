"""The rows of a table as a model reads them: coded, checked and reduced."""
