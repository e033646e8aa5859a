"""One optimiser of whole precoders, for any smooth objective and limits."""
