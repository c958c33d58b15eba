"""How large a proof may be. A proof past a limit is never verified."""

DOCUMENT_BYTES = 256 << 20
DOCUMENT_DEPTH = 32
NAME_LENGTH = 1024

TENSOR_BYTES = 1 << 38
TENSOR_RANK = 16
CHUNK_BYTES = 2 << 20
BATCH_BYTES = 1 << 30
BATCH_TENSORS = 256
BATCH_SCALARS = 8
LOADERS = 1 << 16
DATASET_ROWS = 1 << 31

GRAPHS = 64
GRAPH_NODES = 200_000
TRACES = 4096
TRACE_SLOTS = 1 << 16
# A strided input may span this many times its own size.
SPREAD = 16
CARRIED_TENSORS = 1 << 16

INTERVALS = 1_000_000
INTERVAL_STEPS = 100_000
STEP_OPERATIONS = 1 << 16
PARENT_CHAIN = 100
RANKS = 1 << 16
THREADS = 512
WORKSPACE_BYTES = 1 << 30

SOURCE_FILES = 20_000
SOURCE_FILE_BYTES = 1 << 20
ARGUMENTS = 4096
ARGUMENT_LENGTH = 1 << 16
INPUTS = 256
WILDCARDS = 6
SAVED_FILES = 1 << 16
# The processes of a rerun, counting each thread as one.
PROCESSES = 2048

NOTE_BYTES = 1 << 16
NOTE_SIGNATURES = 100
WITNESS_RECORDS = 1_000_000

INTERVAL_SECONDS = 6 * 3600.0


def start_operations(tensors: int, weights: int) -> int:
    """Return how many operations may construct a model with that many tensors and weights.

    Adding tensors costs a prover nothing, so the number of weights bounds it too.
    """
    return min(256 * tensors, max(4096, weights // 20))


def literals(weights: int) -> int:
    """Return how many numbers a recipe or a start may spell out, for a model of that many weights.

    Literal values could carry stolen weights, so they must stay a small share of the model.
    """
    return min(max(512, weights // 100), 1 << 16)
