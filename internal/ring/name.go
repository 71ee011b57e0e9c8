package ring

// NoName is the Parent.HashName of a member whose name is empty, since an empty
// HashName means the host. ATS ends a name at a NUL, so it reads this as empty too.
//
// ATS oddity: "host:80&" in parent.config gives a parent the empty name.
const NoName = "\x00"
