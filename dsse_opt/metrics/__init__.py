"""What a series says of the voltage limits, overloads, losses and the meters' health."""
