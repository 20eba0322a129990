"""Save a run to a file, and resume it without repeating its likelihood evaluations.

Each level of AIMS (Beck & Zuev, 2011) is computed from the level before it. Here a level is a
deterministic function of the chain's state, which also seeds the level's random generator. So a
checkpoint needs only each chain's last finished level, and the results of the batches evaluated
since then. A resumed chain starts its unfinished level again, finds those batches in the file, and
gives the same draws as an uninterrupted chain. `docs/checkpoints.md` describes the file format.

The package uses these terms, besides the terms of `core`:

- A *call* is one call of `sample_aims`. A run that is resumed spans several calls.
- A chain's *progress* is everything that a checkpoint holds about that chain.
- A *batch* is an array of points at which the likelihood is evaluated in one request.
- The *evaluation cache* holds the results of the batches of the unfinished level.
- A *probe* is a stored point with its seed and its log densities. Evaluating it again shows whether
  the model has changed. The seed matters only to a *random likelihood*, such as a Simulator's.
- *Auxiliary outputs* are the Deterministics and pointwise log likelihoods that are recorded while
  the likelihood runs, so that a solver need not run again to compute them.
- The *header* is the file's JSON part. A call's *identity* is the part of the header that describes
  the model, the data and the settings.
- A *record* is a dataclass, named tuple or enumeration that the file may hold. Its *stored name*
  belongs to the file format, and stays the same when the code is renamed.
- A *black box* is an Op that runs the user's own code, such as a solver. It may be expensive.
- An *emulator*, or surrogate, is a cheap approximation of a black box. It is used when the user's
  `budget` of likelihood evaluations is too small for the *exact model*, which has no emulators.
- The prior's *log mass* is the log of its normalising constant, which may be a Monte Carlo
  estimate. Stored log priors have it subtracted.

Read `progress.py` first, which defines what is saved, and then `file.py`, which opens and locks a
checkpoint. The other files are:

- `evaluation_cache.py`: records the batches of a level, and replays them on resuming.
- `saving.py`: decides when to save.
- `recognition.py`: checks that a checkpoint belongs to the current model and settings.
- `resuming.py`: adapts the saved chains to the current release.
- `storage.py`: reads and writes the archive.
- `records.py` and `stored_names.py`: convert records to JSON and arrays, under their stored names.
- `migrations.py`: reads format versions 1 and 2.
"""
