package bbolt

// OnStep has fn called after each step of creating or converting a database.
func OnStep(fn func(step int)) { reached = fn }

const RenamesOpenFiles = renamesOpenFiles
