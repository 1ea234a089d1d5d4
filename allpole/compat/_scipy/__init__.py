"""The drop-ins for `scipy.signal`."""
