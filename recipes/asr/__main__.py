"""Train, validate, test or predict with a YAML file from `configs/asr`."""

from recipes.asr.recognition import Recognition
from recipes.command_line import main

if __name__ == "__main__":
    main(Recognition)
