"""The acid-bass synth, its lines of notes and its encoder."""
