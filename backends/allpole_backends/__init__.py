"""The backends that ship with allpole. Reach them through `allpole`, by name."""
