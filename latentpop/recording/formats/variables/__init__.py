"""Files of named arrays that follow no standard: those of MATLAB and of NumPy."""
