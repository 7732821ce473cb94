"""Arrays, images and video, ingested as one signal for each frame."""
