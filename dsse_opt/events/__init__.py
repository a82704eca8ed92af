"""What happens to a network during a series: taps, capacitors, switching and outages."""
