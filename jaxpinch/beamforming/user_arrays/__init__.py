"""Users with several antennas. A channel and a precoder are (K, M, R), and each user has R streams."""
