"""The compiled steps that the filter classes and the robot estimators share.

They take C-contiguous arrays of one type, work in place where they say so, and check no shapes.
They are not part of the public interface.
"""
