"""The code of every diagnostic. E is an error and W a warning; a code never changes its meaning."""

from enum import StrEnum


class Code(StrEnum):
    # Text
    UNREADABLE = "E101"
    SYNTAX = "E102"
    BRACKET = "E103"
    MISSING_OPERATOR = "E104"
    DECIMAL_COMMA = "E105"
    UNSUPPORTED = "E106"
    LIMIT = "E107"
    # Names and declarations
    UNKNOWN_NAME = "E201"
    DUPLICATE = "E202"
    RESERVED = "E203"
    WRONG_KIND = "E204"
    CYCLE = "E205"
    NOT_CONSTANT = "E206"
    BAD_TIME = "E207"
    OUT_OF_BOUNDS = "E208"
    OVERLAP = "E209"
    NO_COMPARTMENTS = "E210"
    BAD_DATE = "E211"
    # Expressions
    BAD_CALL = "E301"
    NOT_A_NUMBER = "E302"
    NOT_A_CONDITION = "E303"
    NOT_FINITE = "E304"
    # Indices
    BAD_INDEX = "E401"
    SUBSCRIPT_COUNT = "E402"
    BAD_SUBSCRIPT = "E403"
    UNKNOWN_LEVEL = "E404"
    OUT_OF_RANGE = "E405"
    UNBOUND_VARIABLE = "E406"
    MIXED_INDICES = "E407"
    UNQUOTED_LEVEL = "E408"
    BAD_VARIABLE = "E409"
    WRONG_SHAPE = "E410"
    # Flows and equations
    BAD_FLOW = "E501"
    BAD_MIGRATION = "E502"
    MISPLACED_NEW = "E503"
    BAD_STAGES = "E504"
    BAD_EVENT = "E505"
    # Data files
    BAD_READ = "E601"
    NO_TABLE = "E602"
    TABLE_SHAPE = "E603"
    BAD_LABEL = "E604"
    BAD_CELL = "E605"
    AMBIGUOUS_TABLE = "E606"
    # Probable slips
    RATE_DOES_NOT_VANISH = "W101"
    UNUSED_PARAMETER = "W102"
    UNCHANGED_COMPARTMENT = "W103"
    UNSTAGED_BRANCH = "W104"
    TRANSFER_COUNTED_AS_NEW = "W105"
    HOLDS_FOR_AN_INSTANT = "W106"
    # In a run
    PAST_INPUT = "W201"
    GOES_NEGATIVE = "W202"
    LOST_ACCURACY = "W203"
    LET_NOT_FINITE = "W204"
    # In an analysis
    FROZEN_IN_TIME = "W301"
    UNSTABLE_WITHOUT_DISEASE = "W302"
    CONTINUUM = "W303"
    NO_ELASTICITY = "W304"
    EVENTS_IGNORED = "W305"
