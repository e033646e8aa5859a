"""The paper's section III: each user has one waveguide, at power Pt/K, and antennas sit on a grid."""
