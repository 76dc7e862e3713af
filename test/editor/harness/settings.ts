/** The user's settings. */
export const SETTINGS = {
  'workbench.startupEditor': 'none',
  'workbench.colorTheme': 'Default Dark Modern',
  'workbench.tips.enabled': false,
  'workbench.reduceMotion': 'on',
  'workbench.welcomePage.walkthroughs.openOnInstall': false,
  // An editor that opens late takes the focus, which would close the palette.
  'workbench.quickOpen.closeOnFocusLost': false,
  'window.commandCenter': false,
  'workbench.secondarySideBar.defaultVisibility': 'hidden',
  'workbench.enableExperiments': false,
  'chat.commandCenter.enabled': false,
  'chat.disableAIFeatures': true,
  'telemetry.telemetryLevel': 'off',
  'update.mode': 'none',
  'extensions.autoCheckUpdates': false,
  'extensions.autoUpdate': false,
  'editor.minimap.enabled': false,
  'files.autoSave': 'off',
  'extensions.ignoreRecommendations': true,
  'git.openRepositoryInParentFolders': 'never',
  'git.detectWorktrees': false,
  'remote.autoForwardPorts': false,
};

/** The keys of the commands that run after each test. A key is much quicker than the palette. */
export const KEYS = {
  'workbench.action.closeQuickOpen': 'Alt+F7',
  'workbench.action.closeAllEditors': 'Alt+F9',
  'notifications.clearAll': 'Alt+F10',
};
