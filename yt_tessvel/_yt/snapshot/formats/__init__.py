"""What each code writes: a module for each code, and a row for it in `table`.

Plain `yt.load` imports this package on its way to our SWIFT frontend, so it imports nothing.
"""
