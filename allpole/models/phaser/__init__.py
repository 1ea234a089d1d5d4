"""The phaser, in its default form and in the paper's."""
