"""The Fokker-Planck equation on a grid."""
