"""The filter at the delayed horizon, what it fuses, and the predictor that reaches the present."""
