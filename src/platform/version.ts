/**
 * A constant, so that a bundled agent does not need package.json. A test checks that the two versions are
 * equal.
 */
export const VERSION = "0.1.0";
