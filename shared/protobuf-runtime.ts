// Import this before any generated code, which fixes its default values as it loads.
import protobuf from 'protobufjs/minimal.js';

// The 64-bit fields hold sizes, times and versions, which all fit a number.
(protobuf.util as { Long: unknown }).Long = undefined;
protobuf.configure();
