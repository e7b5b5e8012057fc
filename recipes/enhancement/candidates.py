"""As `recipes.enhancement`, for a model that compares two candidates."""

from recipes.command_line import main
from torchdiva.training import CandidateEnhancement

if __name__ == "__main__":
    main(CandidateEnhancement)
