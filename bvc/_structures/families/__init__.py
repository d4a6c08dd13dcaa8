"""The laws of a response that is not normal, given its linear predictor. `registry` names them."""
