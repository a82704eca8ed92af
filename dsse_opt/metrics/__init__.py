"""Sum up a time series: voltages outside the limits, overloads, losses and faulty meters."""
