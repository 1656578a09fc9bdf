"""The closed loop. `FramePath.carry`, in _frame_path.py, is the way of a frame from start to end."""
