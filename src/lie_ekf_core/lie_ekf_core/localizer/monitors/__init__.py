"""Each monitor watches and gives a verdict. None touches the covariance."""
