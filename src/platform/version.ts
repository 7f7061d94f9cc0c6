/** Kept equal to package.json's by a test, so that a bundled agent needs no file beside it. */
export const VERSION = "0.1.0";
