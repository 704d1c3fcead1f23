"""Process models: for each input and output a gain, lags or an integrator, zeros and a real-valued dead time."""
