"""As `recipes.enhancement`, for the postfilter of a stream."""

from recipes.command_line import main
from torchdiva.training import StreamEnhancement

if __name__ == "__main__":
    main(StreamEnhancement)
