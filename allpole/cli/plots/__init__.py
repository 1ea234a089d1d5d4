"""The pictures that commands draw. Each `draw` fills an empty Matplotlib figure."""
