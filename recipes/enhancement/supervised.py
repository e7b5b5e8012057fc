"""As `recipes.enhancement`, with a loss on each iteration's weights in place of the output."""

from recipes.command_line import main
from torchdiva.training import SupervisedIterations

if __name__ == "__main__":
    main(SupervisedIterations)
