"""The picture of an encoder's training."""

from matplotlib.figure import Figure


def draw(figure: Figure, validation_mss: dict[int, float]) -> None:
    axes = figure.subplots()
    axes.plot(list(validation_mss), list(validation_mss.values()), marker=".")
    axes.set(xlabel="Step", ylabel="Validation MSS")
