// Package collapse turns concurrent HTTP requests for one object into one
// fetch. It is the collapsed forwarding of Apache Traffic Server, without the
// cache and without the polling.
//
// [Transport] wraps an [net/http.RoundTripper] and [Handler] wraps an
// [net/http.Handler]. Both follow the same rules and take the same [Options],
// whose zero value is safe.
//
// # Flights
//
// A flight is one fetch. The request that starts it is its leader, and those
// that join it, before the headers or during the body, are followers. Each
// reads the body at its own pace while it is still arriving. Any of them may
// leave at any time; the fetch is canceled when the last one does. Nothing is
// kept once the body has ended and been read.
//
// # What is shared
//
// Only GET and HEAD requests without a body are collapsed. They must agree on
// [DefaultKey], which is the URL and the credentials, and on Range, If-* and
// Accept-Encoding. A follower then gets the leader's response only if it
// passes [DefaultShareable] and
//
//   - the follower matches the leader in every field that Vary names;
//   - the follower has the leader's Authorization, or the response says public,
//     s-maxage or must-revalidate;
//   - the follower matches the leader in all but the harmless fields (see
//     [Options.HarmlessHeaders]), or the response is explicitly public or fresh;
//   - the follower was waiting when the headers came, or the response is still
//     fresh and is not a bare server error.
//
// Followers that are refused are released together. They regroup into one
// flight for each variant or, if the response was for the leader alone, fetch
// in parallel.
//
// # Contexts
//
// The fetch sees the values of the leader's context, but not its deadline or
// cancellation, and may use them after the leader has left. The leader's
// [net/http/httptrace] hooks are called only until it leaves.
//
// Context values are not part of the key, and neither is the client's address.
// If one of them decides what the response is, such as a user or a choice of
// route, add it with [Options.Key].
package collapse
