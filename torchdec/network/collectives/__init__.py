"""Operations among all ranks, for set-up, logging and saving. It imports `transport`."""
