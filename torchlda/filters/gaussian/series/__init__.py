"""The Kalman filter of a whole series of windows, for when each window is a small job.

With few modes, most of a step's time goes to the calls of its many small operations. So here the
loop over time holds only the textbook's equations, and all else is done for many windows at once.

- `recursion` has those equations, in real arithmetic and with no guard against rounding.
- `segments` cuts a long series into segments, and filters them side by side.
- `adjoint` is the gradient, as one recursion backward in time.
- `windows` puts the filter's windows in this form, and checks that no guard was needed.
"""
