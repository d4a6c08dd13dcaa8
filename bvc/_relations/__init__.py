"""Known relationships among levels: pedigrees, labelled matrices and markers."""
