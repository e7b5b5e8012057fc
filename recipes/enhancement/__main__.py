"""Train, validate, test or predict with a YAML file from `configs/enhancement`."""

from recipes.command_line import main
from torchdiva.training import Enhancement

if __name__ == "__main__":
    main(Enhancement)
