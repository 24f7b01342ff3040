"""Images, their folders, and video frames."""
