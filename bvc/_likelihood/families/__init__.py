"""The likelihood of a response that is not normal: the same equations, with row weights that change."""
