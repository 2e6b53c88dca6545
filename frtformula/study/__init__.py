"""What a call means, once its formula has been read and its design applied."""
