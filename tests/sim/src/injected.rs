//! The kinds of fault.

/// Something that goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum InjectedFault {
    /// A function is killed at an await, and its memory is gone.
    Crash,
    /// An invocation has only a fraction of its time.
    ShortDeadline,
    /// A function's clock, or a remote system's, is off.
    ClockSkew,
    /// AWS refuses a call.
    Throttle,
    /// AWS takes seconds over a call.
    Stall,
    /// A write succeeds and reports failure.
    FalseFailure,
    /// A write reports failure, and takes effect within the next second.
    LateWrite,
    /// A write is carried out twice, as when the SDK repeats one whose reply was lost.
    DoubleWrite,
    /// Only some of a `PutRecords` call or a batch write gets in.
    PartialBatch,
    /// A write reaches the indexes late.
    LaggingIndex,
    /// A schedule fires twice at once.
    OverlappingTick,
    /// A batch or an event is delivered again: next, much later, or while it is being handled.
    RepeatedDelivery,
    /// A batch or an event is overtaken by later ones.
    ReorderedDelivery,
    /// A remote system refuses the connection.
    NoConnection,
    /// It answers 503 to everything for a while.
    Outage,
    /// It answers 429.
    RemoteThrottle,
    /// It answers 500 or 502 without doing anything.
    RemoteError,
    /// It answers 200 with nothing, or with a proxy's page, without doing anything.
    HollowSuccess,
    /// The connection breaks before the request is handled.
    DroppedRequest,
    /// The connection breaks after it is handled.
    LostReply,
    /// The request is handled late, perhaps after its client has given up.
    SlowReply,
    /// The request is never handled or answered.
    Hang,
    /// A gateway answers 408 or 504, and the request is handled afterwards.
    GatewayTimeout,
    /// One address of a server fails every request for up to 45 minutes, while the others work.
    AddressDown,
    /// Every request that holds one certain record fails, for good.
    BadRecord,
    /// Every request over a certain size fails, for good.
    SizeLimit,
    /// Tokens expire before their time.
    ExpiredToken,
    /// The source changes between two requests of one reading.
    EditDuringPaging,
    /// An operator resets, rewinds or repeats something.
    OperatorReset,
}

use InjectedFault::*;

/// Each kind, with its usual odds at every opportunity.
pub const ODDS: [(InjectedFault, f32); 29] = [
    (Crash, 0.004),
    (ShortDeadline, 0.08),
    (ClockSkew, 0.5),
    (Throttle, 0.01),
    (Stall, 0.02),
    (FalseFailure, 0.02),
    (LateWrite, 0.01),
    (DoubleWrite, 0.04),
    (PartialBatch, 0.1),
    (LaggingIndex, 0.25),
    (OverlappingTick, 0.15),
    (RepeatedDelivery, 0.1),
    (ReorderedDelivery, 0.1),
    (NoConnection, 0.02),
    (Outage, 0.004),
    (RemoteThrottle, 0.02),
    (RemoteError, 0.02),
    (HollowSuccess, 0.015),
    (DroppedRequest, 0.015),
    (LostReply, 0.03),
    (SlowReply, 0.02),
    (Hang, 0.005),
    (GatewayTimeout, 0.01),
    (AddressDown, 0.002),
    (BadRecord, 0.04),
    (SizeLimit, 0.25),
    (ExpiredToken, 0.03),
    (EditDuringPaging, 0.15),
    (OperatorReset, 0.1),
];
