"""Reading and writing files as people keep them. Nothing here knows of models or programs."""
