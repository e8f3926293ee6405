"""From clean samples to estimates: the recorder, the delayed horizon and the predictor."""
